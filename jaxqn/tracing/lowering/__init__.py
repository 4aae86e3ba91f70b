"""How is a program adapted to the device and the compiler that it is lowered for?"""
