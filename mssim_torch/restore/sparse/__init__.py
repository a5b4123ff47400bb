"""SSIM-optimal sparse coding (Rehman, Rostami, Wang, Brunet and Vrscay 2012)."""
