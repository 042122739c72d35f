"""The methods. Each implements `Method`."""
