"""Tariff design: the time-of-use sheet that relieves the grid most at an unchanged revenue."""
