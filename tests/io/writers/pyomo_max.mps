* Source:     Pyomo MPS Writer
* Format:     Free MPS
*
NAME unknown
OBJSENSE
 MAX
ROWS
 N  cost
 G  r_l_row(band)_
 L  r_u_row(band)_
 E  c_e_row(equal)_
 G  c_l_row(least)_
 L  c_u_row(most)_
 G  r_l_row(range)_
 L  r_u_row(range)_
 E  c_e_ONE_VAR_CONSTANT
COLUMNS
     x(above) cost 0.5
     x(above) c_e_row(equal)_ -1
     x(above) c_u_row(most)_ 1
     x(below) cost 1
     x(below) r_l_row(band)_ 1
     x(below) r_u_row(band)_ 1
     x(boxed) cost -2.5
     x(boxed) r_l_row(band)_ 0.5
     x(boxed) r_u_row(band)_ 0.5
     x(boxed) c_u_row(most)_ 1
     x(boxed) r_l_row(range)_ -1
     x(boxed) r_u_row(range)_ -1
     x(fixed) cost 3
     x(fixed) c_e_row(equal)_ 2
     x(free) cost -1
     x(free) c_e_row(equal)_ 1
     x(free) r_l_row(range)_ 2
     x(free) r_u_row(range)_ 2
     x(negative) cost 1
     x(negative) c_e_row(equal)_ 1
     x(negative) c_l_row(least)_ 1
     x(plain) cost 2
     x(plain) c_l_row(least)_ 0.25
     x(plain) c_u_row(most)_ 1
     x(plain) r_l_row(range)_ 1
     x(plain) r_u_row(range)_ 1
     ONE_VAR_CONSTANT cost 7.5
     ONE_VAR_CONSTANT c_e_ONE_VAR_CONSTANT 1
RHS
     RHS r_l_row(band)_ -7
     RHS r_u_row(band)_ 20
     RHS c_e_row(equal)_ 1
     RHS c_l_row(least)_ -8
     RHS c_u_row(most)_ 12
     RHS r_l_row(range)_ -4
     RHS r_u_row(range)_ 9
     RHS c_e_ONE_VAR_CONSTANT 1
BOUNDS
 LO BOUND x(above) -2
 MI BOUND x(below)
 UP BOUND x(below) 6
 LO BOUND x(boxed) -3
 UP BOUND x(boxed) 4
 LO BOUND x(fixed) 1.5
 UP BOUND x(fixed) 1.5
 FR BOUND x(free)
 MI BOUND x(negative)
 UP BOUND x(negative) -1
 LO BOUND x(plain) 0
ENDATA
