"""Other libraries' signatures and conventions on these kernels: one module for each library."""
