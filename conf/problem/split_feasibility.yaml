# The least-norm x within bounds on x and on groups of the rows of A x, as in radiotherapy planning
_target_: torchbilevel.applications.split_feasibility.split_feasibility
data: null  # the matrix A; null generates a treatment plan
groups: null  # a table with the columns group, first, last, low, high; rows count from 1
low: 0.0  # the lower bound on x: a number, a file with one for each column, or null for none
high: null  # the upper bound, likewise
nearest_to: null  # a file with an x to stay near; null is zero
# How to read the files. With null, a file decides.
variable: null  # the array to take from a .npz, .mat, .pt or .safetensors file
ignore: null  # columns to leave out, as [name,name]
header: null  # the row of the column names, or 0 for none
delimiter: null  # comma, semicolon, tab, space or a character
decimal: null  # comma or point
encoding: null  # such as cp1250
sheet: null  # of a workbook
