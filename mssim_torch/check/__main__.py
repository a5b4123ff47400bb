import sys

from mssim_torch.check.command import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
