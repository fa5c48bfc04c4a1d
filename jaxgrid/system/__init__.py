"""What engines are told of a model: its features, and which engine serves which."""
