"""A cluster in service: how often it is down, and how often it elects.

Real failures are too rare to simulate in a row. So `incidents` and `stalls` simulate single ones
for their mean costs, `chain` is the CTMC of what is down, and `service` puts the two together.
"""
