"""What Triton kernels share: launching, addressing, and the check on first use."""
