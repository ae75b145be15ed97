# Choose among the least-squares, non-negative, lasso or logistic fits to a data set
_target_: torchbilevel.applications.regression.regression
data: null  # CSV, Excel, Parquet, Feather, JSON, LIBSVM, Matrix Market, or arrays (.npz, .mat, .pt); null generates spectra
target: null  # the column to predict: its name, or its number from 1
rhs: null  # a file with the target, if data holds the matrix alone
model: least_squares  # least_squares, nonnegative, lasso or logistic
penalty: null  # the weight of the L1 norm in the fit; null is none, or for lasso 1% of the weight that zeroes all
intercept: true  # fitted, and never penalised
prefer: null  # least_norm, sparse, smooth, nearest or validation; null is least_norm unless a file below is named
nearest_to: null  # a file of coefficients to stay near, such as an earlier solution.csv
validation: null  # a second data set, whose loss is to be least
tie_break: null  # the weight of half the squared norm beside sparse, smooth or validation; null is a small one
positive: null  # the class that counts as +1; null is the larger of two numbers
categories: null  # auto makes a 0/1 feature for each value of each text column; [name,name] adds columns to those
missing: null  # drop leaves out the rows with an empty cell; null refuses them
dates: null  # auto, day_first or month_first counts dates as days since 1970; drop leaves them out
# How to read the files. With null, a file decides.
variable: null  # the array to take from a .npz, .mat, .pt or .safetensors file
ignore: null  # columns to leave out, as [name,name]
header: null  # the row of the column names, or 0 for none
delimiter: null  # comma, semicolon, tab, space or a character
decimal: null  # comma or point
encoding: null  # such as cp1250
sheet: null  # of a workbook
