"""What the Triton kernels share.

    launch     compiles a kernel and starts it, with little work on the host
    pixels     how a kernel finds and reads its pixels
    sums       adds up what its programs leave
    verify     checks it against the operation's body on first use, and says what Triton lacks

Triton compiles a subset of Python. It has no lists, so its code grows tuples, and a loop over
`tl.static_range` is unrolled. Parameters in capitals are constants of the compiled code. A tensor
or view that is passed as None is such a constant too, so `if mask is not None` costs nothing.
"""
