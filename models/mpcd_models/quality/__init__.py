"""Chlorine and water age on an EPANET model.

simulation        repeats a run for its water quality, with `dosing` and `levelling`
chlorine_search   looks for the tanks' `levers` that raise chlorine
"""
