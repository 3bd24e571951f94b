"""Tables of states, which are a linear plant as they stand.

states     each group's states as arrays
plant      those as the linear plant
planning   has `planners.linear` find its runs
bound      what no schedule can beat
"""
