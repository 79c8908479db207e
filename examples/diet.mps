* The cheapest day's food that meets four needs. The figures are made up.
* A column is 100 g of a food: its price, kcal, protein (g), calcium (mg) and fat (g).
NAME          DIET
ROWS
 N  price
 G  energy
 G  protein
 G  calcium
 L  fat
COLUMNS
    oats      price     0.25           energy    380
    oats      protein   13             calcium   50
    oats      fat       7
    milk      price     0.12           energy    60
    milk      protein   3              calcium   120
    milk      fat       3
    beans     price     0.45           energy    340
    beans     protein   22             calcium   140
    beans     fat       1
    eggs      price     0.6            energy    150
    eggs      protein   12             calcium   55
    eggs      fat       10
    bread     price     0.3            energy    260
    bread     protein   9              calcium   100
    bread     fat       3
RHS
    needs     energy    2200           protein   100
    needs     calcium   1000           fat       70
RANGES
    spread    energy    300
BOUNDS
 UP most      oats      3
 UP most      milk      8
 UP most      beans     2.5
ENDATA
