"""The one primitive, weighted SSIM sums or the SSIM map with their gradient, on every backend."""
