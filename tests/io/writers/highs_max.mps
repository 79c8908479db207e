NAME        
OBJSENSE
  MAX
ROWS
 N  Obj     
 L  range   
 E  equal   
 L  most    
 G  least   
 L  band    
COLUMNS
    plain     Obj       2
    plain     range     1
    plain     most      1
    plain     least     0.25
    free      Obj       -1
    free      range     2
    free      equal     1
    fixed     Obj       3
    fixed     equal     2
    negative  Obj       1
    negative  equal     1
    negative  least     1
    boxed     Obj       -2.5
    boxed     range     -1
    boxed     most      1
    boxed     band      0.5
    above     Obj       0.5
    above     equal     -1
    above     most      1
    below     Obj       1
    below     band      1
    idle      Obj       0
    idlefree  Obj       0
RHS
    RHS_V     Obj       -7.5
    RHS_V     range     9
    RHS_V     equal     1
    RHS_V     most      12
    RHS_V     least     -8
    RHS_V     band      20
RANGES
    RANGE     range     13
    RANGE     band      27
BOUNDS
 FR BOUND     free    
 FX BOUND     fixed     1.5
 MI BOUND     negative
 UP BOUND     negative  -1
 LO BOUND     boxed     -3
 UP BOUND     boxed     4
 LO BOUND     above     -2
 MI BOUND     below   
 UP BOUND     below     6
 UP BOUND     idle      5
 FR BOUND     idlefree
ENDATA
