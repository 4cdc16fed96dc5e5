function [u, request, send, status] = controller_sample(reply, received, x, fallback, reference, restart)
%CONTROLLER_SAMPLE One sample of a fixed-step model on the UDP lane: the body of a MATLAB Function block.
%   The loop needs one more step of input_delay, since a reply is read one sample after its request.
%
%   reply      the 3 + n_u doubles from UDP Receive
%   received   not zero if they are new at this sample
%   x          the state, or the outputs
%   fallback   the input to apply if the reply is not there, such as your own controller's
%   reference  the absolute set-point for x, or all NaN to leave it as it is
%   restart    not zero at the first sample of a new episode
%
%   u          the input to apply now
%   request    the 3 + 2 n_x + n_u doubles for UDP Send
%   send       whether to send them
%   status     the reply's status code, or -1 if u is the fallback
%
%   UDP Receive gives one datagram a sample, the oldest first. If every sample also sent one, a single late reply would
%   keep all the others waiting behind it for good. So nothing is sent while old replies are coming out of the queue.
%#codegen
persistent t restarted_at set_point
if isempty(t)
    t = 0;
    restarted_at = -1;  % the sample of a restart that the server has yet to confirm
    set_point = NaN(numel(reference), 1);
end

is_reply = received ~= 0 && reply(1) == 2;
is_awaited = is_reply && reply(2) == t - 1;
u = double(fallback(:));
status = -1;
if is_awaited
    u(:) = reply(4:3 + numel(u));
    status = double(reply(3));
end
send = is_awaited || received == 0;

if restart ~= 0
    restarted_at = t;
elseif is_reply && reply(2) >= restarted_at && reply(2) < t
    restarted_at = -1;
end
if ~all(isnan(reference(:)))
    set_point(:) = double(reference(:));  % every request has it, since this sample's may be lost or never sent
end
request = [2; t; double(restarted_at >= 0); double(x(:)); set_point; u];
t = t + 1;
end
