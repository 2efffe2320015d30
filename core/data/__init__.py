"""Dates and data files, as people write and save them.

`calendar` relates a model's time to the calendar.
"""
