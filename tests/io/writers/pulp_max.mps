*SENSE:Maximize
NAME          model
ROWS
 N  OBJ
 G  range_l
 L  range_u
 E  equal
 L  most_u
 G  least_l
 G  band_l
 L  band_u
COLUMNS
    above     equal     -1.000000000000e+00
    above     most_u     1.000000000000e+00
    above     OBJ        5.000000000000e-01
    below     band_l     1.000000000000e+00
    below     band_u     1.000000000000e+00
    below     OBJ        1.000000000000e+00
    boxed     range_l   -1.000000000000e+00
    boxed     range_u   -1.000000000000e+00
    boxed     most_u     1.000000000000e+00
    boxed     band_l     5.000000000000e-01
    boxed     band_u     5.000000000000e-01
    boxed     OBJ       -2.500000000000e+00
    fixed     equal      2.000000000000e+00
    fixed     OBJ        3.000000000000e+00
    free      range_l    2.000000000000e+00
    free      range_u    2.000000000000e+00
    free      equal      1.000000000000e+00
    free      OBJ       -1.000000000000e+00
    negative  equal      1.000000000000e+00
    negative  least_l    1.000000000000e+00
    negative  OBJ        1.000000000000e+00
    plain     range_l    1.000000000000e+00
    plain     range_u    1.000000000000e+00
    plain     most_u     1.000000000000e+00
    plain     least_l    2.500000000000e-01
    plain     OBJ        2.000000000000e+00
RHS
    RHS       range_l   -4.000000000000e+00
    RHS       range_u    9.000000000000e+00
    RHS       equal      1.000000000000e+00
    RHS       most_u     1.200000000000e+01
    RHS       least_l   -8.000000000000e+00
    RHS       band_l    -7.000000000000e+00
    RHS       band_u     2.000000000000e+01
BOUNDS
 LO BND       above     -2.000000000000e+00
 MI BND       below   
 UP BND       below      6.000000000000e+00
 LO BND       boxed     -3.000000000000e+00
 UP BND       boxed      4.000000000000e+00
 FX BND       fixed      1.500000000000e+00
 FR BND       free    
 MI BND       negative
 UP BND       negative  -1.000000000000e+00
ENDATA
