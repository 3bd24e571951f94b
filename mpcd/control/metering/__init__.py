"""Electricity as it is drawn: each meter's power, and the pumps' against the site's figures."""
