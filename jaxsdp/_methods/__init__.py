"""The methods. Each implements `Method`, and `choice` lists them."""
