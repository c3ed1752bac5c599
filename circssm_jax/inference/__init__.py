"""The path under which release 0.1 showed `mixing`."""
