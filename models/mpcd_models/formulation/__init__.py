"""Posing and solving linear programmes.

kept        a `Programme` states an LP in arrays, and its Pyomo model is kept from plan to plan
highs       HiGHS behind Pyomo
direct      a `Programme` that is solved only once goes straight to HiGHS
"""
