"""Problems like real processes, through each way into the library."""
