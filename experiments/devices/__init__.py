"""Check jaxsdp on the device that JAX finds, and time it there."""
