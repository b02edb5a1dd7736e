"""Problems that a single smooth Gaussian process describes badly."""
