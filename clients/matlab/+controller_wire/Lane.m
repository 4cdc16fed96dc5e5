classdef Lane < handle
    %LANE Steps as datagrams of version 2, on a udpport. Whatever it cannot get answered is left to tcp.

    properties (Constant, Access = private)
        PATIENCE = 0.02  % seconds
        MOST_SILENCES = 20  % in a row, before a warning
        LARGEST_DATAGRAM = 65507
        STATUSES = {'ok', 'gap', 'stale', 'fallback', 'overflow', 'jump', 'stuck', 'no_effect', 'saturated', ...
            'other', 'predicted', 'identifying', 'no_model'}
    end

    properties (Access = private)
        socket
        host
        port
        n_x
        n_u
        silences = 0
    end

    methods
        function lane = Lane(host, port, n_x, n_u)
            if ~exist('udpport') %#ok<EXIST>
                error('controller:unusable', 'UDP needs udpport, of the Instrument Control Toolbox; or stay with tcp');
            end
            options = {};
            if strncmp(host, '127.', 4), options = {'LocalHost', '127.0.0.1'}; end
            if ~exist('OCTAVE_VERSION', 'builtin')  % or MATLAB would split a long request
                options = [{'byte'}, options, {'OutputDatagramSize', lane.LARGEST_DATAGRAM}];
            end
            lane.socket = udpport(options{:});
            lane.host = host;
            lane.port = port;
            lane.n_x = n_x;
            lane.n_u = n_u;
        end

        function [u, status] = step(lane, t, x, u_applied, reference)
            %STEP Both are empty if a datagram cannot carry this step, or its reply does not come in time.
            u = [];
            status = '';
            if isempty(reference)
                reference = NaN(lane.n_x, 1);
            elseif ~(fits(reference, lane.n_x) && all(isfinite(reference)))
                return
            end
            if ~(fits(x, lane.n_x) && (isempty(u_applied) || fits(u_applied, lane.n_u))), return; end
            request = typecast(full([2; t; 0; double(x(:)); double(reference(:)); double(u_applied(:))]).', 'uint8');
            if numel(request) > lane.LARGEST_DATAGRAM, return; end
            try
                reply = lane.ask(request, t);
            catch  % some systems report here that nothing listens
                reply = [];
            end
            if isempty(reply)
                lane.note_silence();
                return
            end
            lane.silences = 0;
            u = reply(4:end);
            status = 'other';
            if any(reply(3) == 0:numel(lane.STATUSES) - 1), status = lane.STATUSES{reply(3) + 1}; end
        end
    end

    methods (Access = private)
        function reply = ask(lane, request, t)
            inbox = lane.socket;
            began = tic;
            while inbox.NumBytesAvailable > 0 && toc(began) < lane.PATIENCE  % late or doubled replies
                read(inbox, inbox.NumBytesAvailable, 'uint8');
            end
            write(inbox, request, 'uint8', lane.host, lane.port);
            began = tic;
            reply = [];
            while isempty(reply) && toc(began) < lane.PATIENCE
                count = inbox.NumBytesAvailable;
                if count == 0
                    controller_wire.idle(toc(began));
                    continue
                end
                bytes = uint8(read(inbox, count, 'uint8'));  % one datagram in Octave, and all that wait in MATLAB
                if mod(count, 8 * (3 + lane.n_u)) == 0
                    replies = reshape(typecast(bytes, 'double'), 3 + lane.n_u, []);
                    reply = replies(:, find(replies(1, :) == 2 & replies(2, :) == t, 1));
                end
            end
        end

        function note_silence(lane)
            lane.silences = lane.silences + 1;
            if lane.silences == lane.MOST_SILENCES
                warning('controller:udp', ['UDP port %d of %s has not answered %d steps in a row within %g s, so ', ...
                    'they went by tcp; check the firewall, --udp-allow, and that the lane has no reply='], ...
                    lane.port, lane.host, lane.silences, lane.PATIENCE);
            end
        end
    end
end

function is_fit = fits(values, count)
is_fit = isnumeric(values) && isreal(values) && isvector(values) && numel(values) == count;
end
