# The least-norm flows by origin among the user equilibria of a road network
_target_: torchbilevel.applications.traffic.traffic
network: null  # a TNTP network file; null generates a town
trips: null  # its TNTP trip table
toll_factor: null  # the cost of a unit of toll, in units of time; null is the network file's, or 0
distance_factor: null  # the same for a unit of length
encoding: null  # such as cp1250; with null, the files decide
