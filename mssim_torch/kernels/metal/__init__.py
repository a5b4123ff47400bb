"""The operations on Apple's GPUs, in Metal. Only the SSIM pass has such a form."""
