function idle(waited)
%IDLE Call between two looks for a reply. A pause may last far longer than a step, so the first looks have none.
if waited > 0.002, pause(min(waited / 10, 0.02)); end
end
