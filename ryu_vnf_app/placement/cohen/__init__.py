"""Cohen, Lewin-Eytan, Naor and Raz: "Near Optimal Placement of Virtual Network Functions" (2015).
The least setup cost plus distance from clients to their functions, on nodes of limited size.
"""
