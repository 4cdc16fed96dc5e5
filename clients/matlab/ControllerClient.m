classdef ControllerClient < handle
    %CONTROLLERCLIENT A lock-step client of controller-service, for MATLAB and Octave.
    %
    %   config.plant = struct('A', [1 0.1; 0 1], 'B', [0; 0.1]);
    %   client = ControllerClient('tcp://127.0.0.1:5555', 'rig-1', config);
    %   u = client.step(x);
    %
    %   Without a config, or with [], the loop has the server's CONFIG. A fourth argument is the timeout in seconds
    %   (10): until then, a request that gets no reply is sent again over a new connection. Errors have the identifier
    %   controller:CODE, where CODE is the server's, or "timeout".

    properties (SetAccess = private)
        t        % the step that will be sent next
        n_x
        n_u
        K        % the base gain: u = -K x
        status   % of the last reply: 'ok' unless degraded
        resumed  % whether the loop was live already
    end

    properties (Access = private)
        loop
        connection
        open_request
        identity   % with which the server keeps two plants from sharing a loop
        lane       % for steps by UDP
        is_lane_due = false  % the step after a jump in t goes by tcp, so that the lane takes up the loop's count
        reference  % these two are kept for a server that loses the loop
        last_u
        unanswered  % the x of a step that timed out, which the server may have taken all the same
    end

    methods
        function client = ControllerClient(endpoint, loop, config, timeout)
            if nargin < 1, endpoint = 'tcp://127.0.0.1:5555'; end
            if nargin < 2, loop = 'default'; end
            if nargin < 3, config = []; end
            if nargin < 4, timeout = 10; end
            address = regexp(char(endpoint), '^tcp://(.+):(\d+)$', 'tokens', 'once');
            if isempty(address)
                mend = '';
                if strncmp(char(endpoint), 'udp:', 4), mend = '; connect by tcp, and then call use_udp'; end
                error('controller:invalid', 'the endpoint must be tcp://HOST:PORT, not %s%s', char(endpoint), mend);
            elseif ~(isnumeric(timeout) && isscalar(timeout) && timeout > 0 && isfinite(timeout))
                error('controller:invalid', 'the timeout must be a number of seconds above 0');
            end
            if exist('OCTAVE_VERSION', 'builtin'), pkg('load', 'instrument-control'); end
            % MATLAB would take this name for IPv6's loopback, where the server takes it for IPv4's.
            if strcmpi(address{1}, 'localhost'), address{1} = '127.0.0.1'; end
            client.connection = controller_wire.Connection(address{1}, str2double(address{2}), double(timeout));
            client.loop = char(loop);
            client.identity = int64(bitand(tic, uint64(2^48 - 1)));  % rand would disturb the user's own stream
            client.open_request = struct('type', 'open', 'version', int64(1), 'loop', client.loop, 'config', {config});
            [opened, is_resent] = client.join();
            client.n_x = opened.n_x;
            client.n_u = opened.n_u;
            client.K = opened.K;
            client.resumed = opened.resumed && ~(is_resent && opened.t == 0);  % or it found the first copy's loop
            for i = 1:numel(opened.warnings)
                warning('controller:config', '%s', opened.warnings{i});
            end
        end

        function use_udp(client)
            %USE_UDP Send steps to the loop's UDP lane from now on. One that gets no reply there goes by tcp.
            statistics = client.stats();
            if isempty(statistics.udp)
                error('controller:invalid', 'the loop has no UDP lane; start the server with --udp PORT,loop=%s', ...
                    client.loop);
            end
            port = str2double(regexp(statistics.udp{1}.address, '\d+$', 'match', 'once'));
            client.lane = controller_wire.Lane(client.connection.host, port, client.n_x, client.n_u);
            client.identity = [];  % a datagram has none, so it would displace this very client
        end

        function u = step(client, x, u_applied, cost, reference, t)
            %STEP The input, a column, for x: the state, or the outputs of a plant that has them.
            %   U_APPLIED and COST are about the previous step, and may be [].
            %   REFERENCE is the absolute set-point for x, from this step until another is given.
            %   T numbers the step. A later one than client.t skips samples.
            if nargin < 3, u_applied = []; end
            if nargin < 4, cost = []; end
            if nargin < 5 || isempty(reference), reference = client.reference; end
            if nargin > 5 && ~isempty(t)
                t = whole(t, 't', 'the count of steps, not the time');
            else
                t = client.t;
                % Under the same t, the server would repeat its input for the old x.
                if ~isempty(client.unanswered) && ~isequaln(x(:), client.unanswered), t = t + 1; end
            end
            u = [];
            if client.is_lane_due && isempty(cost) && t == client.t
                [u, answer] = client.lane.step(t, x, u_applied, reference);
            end
            if isempty(u)
                try
                    reply = client.step_by_tcp(t, x, u_applied, cost, reference);
                catch failure
                    if strcmp(failure.identifier, 'controller:timeout')
                        client.t = t;
                        client.unanswered = x(:);
                    end
                    rethrow(failure);
                end
                u = reply.u;
                answer = reply.status;
                t = reply.t;
                client.is_lane_due = ~isempty(client.lane);
            end
            client.unanswered = [];
            client.reference = reference;
            client.last_u = u;
            client.status = answer;
            client.t = t + 1;
        end

        function restart(client)
            %RESTART The next step begins a new episode, from any state. What was learned stays.
            client.ask('restart');
        end

        function reveal(client, cost)
            %REVEAL Give the latest step's cost now, so that the server can learn before the next step.
            client.ask('cost', 't', int64(client.t - 1), 'cost', {cost});
        end

        function statistics = stats(client)
            statistics = client.ask('stats');
        end

        function past = history(client, count)
            %HISTORY The recovered disturbances, one a row, and the latest COUNT policies (1), newest last.
            %   past.policies(k, lag, input, state) is an entry of the k-th.
            if nargin < 2, count = 1; end
            past = client.ask('history', 'count', int64(whole(count, 'count', 'a number of policies')));
            sizes = {client.n_x, client.n_u, [], size(past.policies, 1)};
            entries = by_rows(past.policies);
            if isempty(entries), sizes{3} = 0; end
            past.policies = permute(reshape(entries, sizes{:}), [4 3 2 1]);
            past.noise = reshape(by_rows(past.noise), client.n_x, []).';
        end

        function law = linear_law(client)
            %LINEAR_LAW The policy in force and its base: A, B, C, D, offset and dt, on e = reference - x.
            reply = client.ask('linear_law');
            law = reply.law;
        end

        function found = margins(client)
            %MARGINS Those of that law on the model. It is empty while there is no model.
            reply = client.ask('margins');
            found = reply.margins;
        end

        function plant = model(client)
            %MODEL The plant in use, given or identified, as a config's plant. It is empty while there is none.
            reply = client.ask('model');
            plant = reply.plant;
        end

        function policy = save_policy(client)
            %SAVE_POLICY The policy in force, as a struct that save and jsonencode can store.
            reply = client.ask('save_policy');
            policy = reply.policy;
        end

        function load_policy(client, policy)
            %LOAD_POLICY Go on from a saved policy.
            if isstruct(policy) && isscalar(policy)
                % JSON turns a row into a column, and the server takes a flat list for either.
                for name = intersect({'poles', 'K', 'L', 'M'}, fieldnames(policy).')
                    value = policy.(name{1});
                    if isnumeric(value) && min(size(value)) <= 1, policy.(name{1}) = num2cell(value); end
                end
                if isfield(policy, 'version'), policy.version = int64(whole(policy.version, 'version', '1 or 2')); end
            end
            client.ask('load_policy', 'policy', {policy});
        end

        function freeze(client, frozen)
            %FREEZE Stop learning, or with false start again. The policy stays in force.
            if nargin < 2, frozen = true; end
            if isequal(frozen, 0) || isequal(frozen, 1), frozen = logical(frozen); end
            client.ask('freeze', 'frozen', {frozen});
        end

        function reset_policy(client)
            %RESET_POLICY Forget what was learned.
            client.ask('reset_policy');
        end

        function state = save_state(client)
            %SAVE_STATE Everything needed to come back to this step, as a row of uint8.
            reply = client.ask('save_state');
            state = reply.state;
        end

        function restore_state(client, state)
            %RESTORE_STATE Roll the loop back to a saved state, t and the reference included.
            if ~isa(state, 'uint8') || ~isvector(state)
                error('controller:invalid', 'state: give the uint8 of save_state; from a file, fread it as ''*uint8''');
            end
            client.ask('restore_state', 'state', state);
            client.join();
        end

        function close_loop(client)
            %CLOSE_LOOP Free the loop's name. Clearing the client only disconnects, and the loop lives on.
            [reply, is_resent] = client.connection.ask(struct('type', 'close', 'loop', client.loop));
            if ~(is_resent && is_refusal(reply, 'unknown_loop')), raise_refusal(reply); end
        end

        function reply = request(client, message)
            %REQUEST Send any message of the wire, as a struct, and return the reply.
            reply = client.connection.ask(message);
            raise_refusal(reply);
        end
    end

    methods (Access = private)
        function reply = ask(client, type, varargin)
            reply = client.request(struct('type', type, 'loop', client.loop, varargin{:}));
        end

        function [opened, is_resent] = join(client)
            % Take up the loop where it is.
            [opened, is_resent] = client.connection.ask(client.open_request);
            raise_refusal(opened);
            client.t = opened.t;
            client.reference = opened.reference;
            client.last_u = opened.u;
            client.unanswered = [];
            client.is_lane_due = false;
        end

        function reply = step_by_tcp(client, t, x, u_applied, cost, reference)
            message = struct('type', 'step', 'loop', client.loop, 't', int64(t), 'x', {x}, 'client', client.identity);
            if ~isempty(u_applied), message.u_applied = u_applied; end
            if ~isempty(cost), message.cost = cost; end
            if ~isempty(reference), message.reference = reference; end
            reply = client.connection.ask(message);
            if is_refusal(reply, 'unknown_loop')
                warning('controller:lost', ['the server no longer has the loop %s, so it starts anew; ', ...
                    'serve --state-dir keeps loops'], client.loop);
                client.request(client.open_request);
                if isempty(u_applied) && t > 0, message.u_applied = client.last_u; end
                reply = client.connection.ask(message);
            elseif is_refusal(reply, 'step_order') && client.is_lane_due && t == client.t
                % The lane took a very late datagram for a new run, and moved the loop on. This step follows as a gap.
                opened = client.request(client.open_request);
                message.t = int64(opened.t + 1);
                reply = client.connection.ask(message);
            end
            raise_refusal(reply);
        end
    end
end

function is_it = is_refusal(reply, code)
is_it = strcmp(reply.type, 'error') && strcmp(reply.code, code);
end

function raise_refusal(reply)
if strcmp(reply.type, 'error')
    error(['controller:', reply.code], '%s', reply.message);
end
end

function number = whole(number, name, meaning)
if ~(isnumeric(number) && isscalar(number) && isreal(number) && isfinite(number) && number == round(number))
    error('controller:invalid', '%s: is not a whole number; give %s', name, meaning);
end
number = double(number);
end

function column = by_rows(nested)
% The numbers of nested lists in their order on the wire, whether they were unpacked as cells or as matrices.
if iscell(nested)
    parts = cellfun(@by_rows, nested, 'UniformOutput', false);
    column = vertcat(zeros(0, 1), parts{:});
else
    column = reshape(nested.', [], 1);
end
end
