classdef Connection < handle
    %CONNECTION Requests and their replies, over links that may lose either.
    %   Every request may be sent twice without harm, so after a silence it is sent again on a new link. The earlier
    %   links are still heard, since the server may only be slow. The link that answers first is kept.

    properties (Constant, Access = private)
        FIRST_RESEND = 0.25  % seconds
        LONGEST_RESEND = 2
        RETRY = 0.05  % after a link has failed
        SLOWEST_RATE = 1e6  % bytes a second
        MOST_LINKS = 3  % the first, and the latest others
    end

    properties (SetAccess = private)
        host
        port
        timeout
    end

    properties (Access = private)
        link
    end

    methods
        function connection = Connection(host, port, timeout)
            connection.host = host;
            connection.port = port;
            connection.timeout = timeout;
        end

        function [reply, is_resent] = ask(connection, message)
            frame = controller_wire.pack(message);
            interval = min(connection.FIRST_RESEND, connection.timeout / 4) + numel(frame) / connection.SLOWEST_RATE;
            % A link is kept only after a whole exchange, so that Ctrl-C leaves no reply to be taken for the next.
            next = connection.link;
            connection.link = [];
            links = {};
            sends = 0;
            due = 0;
            began = tic;
            while true
                if toc(began) >= due
                    try
                        if isempty(next)
                            next = controller_wire.Link(connection.host, connection.port, connection.timeout);
                        end
                        sends = sends + 1;
                        next.send(frame);
                        if numel(links) == connection.MOST_LINKS, links = without(links, 2); end
                        links{end + 1} = next; %#ok<AGROW>
                        cause = 'it stayed silent';
                        due = toc(began) + interval;
                        interval = max(interval, min(2 * interval, connection.LONGEST_RESEND));
                    catch failure
                        cause = failure.message;
                        due = toc(began) + connection.RETRY;
                    end
                    next = [];
                end
                for i = numel(links):-1:1
                    try
                        reply = reply_to(message, links{i});
                    catch failure
                        links = without(links, i);
                        if strcmp(failure.identifier, 'controller:unusable'), rethrow(failure); end
                        cause = failure.message;
                        due = min(due, toc(began) + connection.RETRY);
                        continue
                    end
                    if ~isempty(reply)
                        connection.link = links{i};
                        if numel(links) > 1, without(links, [1:i - 1, i + 1:numel(links)]); end
                        is_resent = sends > 1;
                        return
                    end
                end
                if toc(began) >= connection.timeout
                    without(links, 1:numel(links));
                    error('controller:timeout', 'no reply from %s:%d in %g s (%s); check that the server runs there', ...
                        connection.host, connection.port, connection.timeout, strtrim(cause));
                end
                controller_wire.idle(toc(began));
            end
        end
    end
end

function reply = reply_to(message, link)
% It is [] until one has come. The reply to another step is passed over.
reply = link.poll();
if isempty(reply), return; end
reply = controller_wire.unpack(reply);
if strcmp(reply.type, 'error') && strcmp(reply.code, 'busy')
    error('controller:busy', '%s', reply.message);
elseif strcmp(reply.type, 'control') && ~(strcmp(message.type, 'step') && reply.t == message.t)
    reply = [];
end
end

function links = without(links, indices)
for i = indices, links{i}.close(); end
links(indices) = [];
end
