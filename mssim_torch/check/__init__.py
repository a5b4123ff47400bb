"""`python -m mssim_torch.check`: is the package right on this device, and how fast is it?

command    runs the parts below, and prints their report
system     versions and hardware
accuracy   each of `cases`, which include the awkward `scenes`, against float64 on the CPU
trials     streams, threads and graphs, each in a process of its own
speed      the time of a step, by the clocks of `timing`

Nothing here is public but the command. The tests and the benchmarks share its parts.
"""
