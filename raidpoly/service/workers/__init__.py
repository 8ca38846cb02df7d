"""What a process needs that is one of several on a port. `service.supervisor` starts them."""
