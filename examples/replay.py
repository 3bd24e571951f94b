"""A day in closed loop, on a plant with more demand and weaker pumps than its model."""

from pathlib import Path

import mpcd

site = mpcd.load_site(Path(__file__).with_name("town.toml"), {"control.sample": "5 min"})
# A search that counts its iterations repeats exactly, however busy the computer is.
result = mpcd.replay(site, hours=24, plant_demand=1.1, plant_pumps=0.95, iterations=3)

print(f"Simulated saving: {result.saving:.2f} {result.currency} ({result.saving_percent:.0f}%)")
print("Limits broken:", result.violations)
print("Starts:", result.starts, "against", result.baseline.starts)
print("Lowest levels in m:", result.levels_m.min().round(2).to_dict())
