"""Where the model is not believed. A safeguard can only lower a probability."""
