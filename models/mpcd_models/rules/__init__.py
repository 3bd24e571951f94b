"""What a schedule has to keep to. Each rule has one module, with its data, check and constraints.

priorities   which rule gives way to which
limits       the forms in which rules and charges are written, and that every planner reads
catalogue    all of a problem's limits, and all that a run breaks
"""
