"""From records of weather and gauges to what is simulated and what is compared.

`choosing` reads and checks them, and makes a `survey` of each record: the period of one continuous
run, with its events (`weather`, `picking`). `observations` places the measurements on that run's
steps, and `windows` finds the parts that can be simulated alone.
"""
