"""Plain steps, answered by compiled threads that never take Python's lock.

Python lends a light loop to those threads while it has no use for it. They answer only the step that `protocol.order`
lets through unchanged: the next one, from the loop's own driver. Anything else goes to Python, which recalls the loop
first. So there is one set of rules, and the same kernels give the same bits on either path.

    seats.py     the table of lent loops, and who has each one now
    turn.py      one step: respond, journal, and after the reply, prepare
    lender.py    Python's side: lending, recalling, and reading a loop while it runs
    thread.py    starting and stopping a transport's thread
"""
