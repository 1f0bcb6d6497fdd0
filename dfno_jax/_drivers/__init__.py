"""What runs the core: a loop on the host, or one compiled program."""
