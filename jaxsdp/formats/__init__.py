"""Reading and writing files. The public functions are exported by `jaxsdp` itself."""
