# The non-negative image of least total variation that fits a few projections
_target_: torchbilevel.applications.tomography.tomography
data: null  # a sinogram with one row an angle; null scans a generated phantom
angles: null  # in degrees, as a list or a file; null takes the sinogram's own
views: null  # how many angles to use, evenly spaced; null is 30, or 6 for the phantom
size: null  # pixels along a side; null is 64, or 32 for the phantom
width: null  # the side of the image, in detector cells; null is the whole detector
noise: null  # the misfit allowed, as a share of the data's norm; null estimates it, or is 0 for the phantom
prefer: total_variation  # or least_norm
tie_break: null  # the weight of half the squared norm beside the total variation; null is a small one
matrix_free: null  # whether to trace the rays anew in every product; null does once their weights grow large
# How to read the files. With null, a file decides.
variable: null  # the array to take from a .npz, .mat, .pt or .safetensors file
ignore: null  # columns to leave out, as [name,name]
header: null  # the row of the column names, or 0 for none
delimiter: null  # comma, semicolon, tab, space or a character
decimal: null  # comma or point
encoding: null  # such as cp1250
sheet: null  # of a workbook
