"""Who may do what: bucket policies, ACLs, CORS rules and the policies of forms.

Everything here is a pure function. It may import the catalog's `Identity`, and nothing that waits.
"""
