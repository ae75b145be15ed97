# Train the smallest, sparsest, fairest or least changed network whose loss is within a limit
_target_: torchbilevel.applications.training.training
data: null  # a table, a LIBSVM file or arrays; null generates decisions that favour a group
target: null  # the column to predict: its name, or its number from 1
task: auto  # classification or regression; auto takes a few whole values for classes
validation: 0.2  # the share of the rows that is held out
limit: null  # the largest loss on the training rows that will do; null goes by slack
slack: null  # train plainly first, and allow this share more loss; null is 0.02
prefer: null  # small_weights, sparse, parity, nearest or a _target_; null goes by the two keys below
group: null  # for parity: a feature with two values
nearest_to: null  # for nearest: a state_dict, such as an earlier model.pt, where training starts too
hidden: null  # the widths of the built-in network's layers; null is [64], and [] a linear model
model: null  # a _target_ that gives your own nn.Module
loss: null  # a _target_ for your own loss; null is cross-entropy, or the mean squared error
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 0.003
schedule: cosine  # of the learning rate: cosine or constant
steps: 1000
batch_size: 256
positive: null  # one class to tell from all the others; null keeps every class
categories: null  # auto makes a 0/1 feature for each value of each text column; [name,name] adds columns to those
missing: null  # drop leaves out the rows with an empty cell; null refuses them
dates: null  # auto, day_first or month_first counts dates as days since 1970; drop leaves them out
# How to read the file. With null, the file decides.
variable: null  # the array to take from a .npz, .mat, .pt or .safetensors file
ignore: null  # columns to leave out, as [name,name]
header: null  # the row of the column names, or 0 for none
delimiter: null  # comma, semicolon, tab, space or a character
decimal: null  # comma or point
encoding: null  # such as cp1250
sheet: null  # of a workbook
