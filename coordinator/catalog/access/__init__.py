"""Access keys, what each allows, and the console's sign-ins.

It may import `transactions`.
"""
