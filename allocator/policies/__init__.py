"""The policies, which score a request's options. Each implements `interface.Policy`."""
