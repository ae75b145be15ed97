# The least-norm, or nearest, optimal solution of a linear or convex quadratic program
_target_: torchbilevel.applications.linear_program.linear_program
data: null  # an MPS or CPLEX LP file, maybe compressed; null generates a shipping plan
nearest_to: null  # a file with a value for each variable, such as an earlier solution.csv; null is zero
# How to read the files. With null, a file decides.
variable: null  # the array to take from a .npz, .mat, .pt or .safetensors file
ignore: null  # columns to leave out, as [name,name]
header: null  # the row of the column names, or 0 for none
delimiter: null  # comma, semicolon, tab, space or a character
decimal: null  # comma or point
encoding: null  # such as cp1250
sheet: null  # of a workbook
