* Problem:
* Class:      LP
* Rows:       5
* Columns:    9
* Non-zeros:  14
* Format:     Fixed MPS
*
NAME
ROWS
 N  R0000000
 E  range
 E  equal
 L  most
 G  least
 E  band
COLUMNS
    plain     R0000000             2   least             0.25
    plain     most                 1   range                1
    free      R0000000            -1   equal                1
    free      range                2
    fixed     R0000000             3   equal                2
    negative  R0000000             1   least                1
    negative  equal                1
    boxed     R0000000          -2.5   band               0.5
    boxed     most                 1   range               -1
    above     R0000000           0.5   most                 1
    above     equal               -1
    below     R0000000             1   band                 1
    idle      range                0   $ empty column
    idlefree  range                0   $ empty column
RHS
    RHS1      R0000000           7.5   range               -4
    RHS1      equal                1   most                12
    RHS1      least               -8   band                -7
RANGES
    RNG1      range               13   band                27
BOUNDS
 FR BND1      free    
 FX BND1      fixed              1.5
 MI BND1      negative
 UP BND1      negative            -1
 LO BND1      boxed               -3
 UP BND1      boxed                4
 LO BND1      above               -2
 MI BND1      below   
 UP BND1      below                6
 UP BND1      idle                 5
 FR BND1      idlefree
ENDATA
