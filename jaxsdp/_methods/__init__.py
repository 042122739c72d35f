"""The methods. Each implements `protocol.Method`, and `choice` lists them."""
