# The equilibrium of a zero-sum matrix game that is nearest to given strategies
_target_: torchbilevel.applications.game.game
data: null  # a matrix of what the column player pays the row player; null generates a Colonel Blotto game
row_strategy: null  # a file with a probability or count for each row; null is uniform
column_strategy: null  # the same for the columns
# How to read the files. With null, a file decides.
variable: null  # the array to take from a .npz, .mat, .pt or .safetensors file
ignore: null  # columns to leave out, as [name,name]
header: null  # the row of the column names, or 0 for none
delimiter: null  # comma, semicolon, tab, space or a character
decimal: null  # comma or point
encoding: null  # such as cp1250
sheet: null  # of a workbook
