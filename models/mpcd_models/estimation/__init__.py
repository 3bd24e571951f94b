"""The best estimate of a plant from its instruments, for live readings and for records alike.

Begin with `estimator`, which takes one set of readings after another:

    faults          what can be wrong, and the words for it
    station         a station's statuses against each `meter` of its flow and power
    flows           what each tank should have done
    level_sensor    one level against its own past: drop-outs, jumps and standstills
    tank            a tank's levels against each other, its float switches and its meters
    volume_filter   the volume and its rate of change, from a noisy level
    outflow         the water that leaves a tank by mass balance: bursts, and pumps without flow
"""
