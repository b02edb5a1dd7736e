"""What ``fit_model`` returns: fitted GPs as plain data, and the BoTorch model around them."""
