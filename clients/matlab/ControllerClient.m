classdef ControllerClient < handle
    %CONTROLLERCLIENT A lock-step client of controller-service, for MATLAB and Octave.
    %
    %   config.plant = struct('A', [1 0.1; 0 1], 'B', [0; 0.1]);
    %   client = ControllerClient('tcp://127.0.0.1:5555', 'rig-1', config);
    %   u = client.step(x);
    %
    %   Without a config, or with [], the loop has the server's CONFIG. A fourth argument is the timeout in seconds
    %   (10): until then, a request is sent again over a new connection. Errors have the identifier controller:CODE,
    %   where CODE is the server's, or "timeout".

    properties (SetAccess = private)
        t       % the step that will be sent next
        n_x
        n_u
        K       % the base gain: u = -K x
        status  % of the last reply: 'ok' unless degraded
    end

    properties (Access = private)
        host
        port
        loop
        timeout
        open_request
        link
        reference  % kept for a server that loses the loop
    end

    methods
        function client = ControllerClient(endpoint, loop, config, timeout)
            if nargin < 1, endpoint = 'tcp://127.0.0.1:5555'; end
            if nargin < 2, loop = 'default'; end
            if nargin < 3, config = []; end
            if nargin < 4, timeout = 10; end
            address = regexp(char(endpoint), '^tcp://(.+):(\d+)$', 'tokens', 'once');
            if isempty(address)
                error('controller:invalid', 'the endpoint must be tcp://HOST:PORT, not %s', char(endpoint));
            elseif ~(isnumeric(timeout) && isscalar(timeout) && timeout > 0 && isfinite(timeout))
                error('controller:invalid', 'the timeout must be a number of seconds above 0');
            end
            if exist('OCTAVE_VERSION', 'builtin'), pkg('load', 'instrument-control'); end
            client.host = address{1};
            client.port = str2double(address{2});
            client.loop = char(loop);
            client.timeout = timeout;
            client.open_request = struct('type', 'open', 'version', int64(1), 'loop', client.loop, 'config', {config});
            opened = client.request(client.open_request);
            client.t = opened.t;
            client.n_x = opened.n_x;
            client.n_u = opened.n_u;
            client.K = opened.K;
            for i = 1:numel(opened.warnings)
                warning('controller:config', '%s', opened.warnings{i});
            end
        end

        function u = step(client, x, u_applied, cost, reference)
            %STEP The input, a column, for x: the state, or the outputs of a plant that has them.
            %   U_APPLIED and COST are about the previous step, and may be [].
            %   REFERENCE is the absolute set-point for x, from this step until another is given.
            message = struct('type', 'step', 'loop', client.loop, 't', int64(client.t), 'x', {x});
            if nargin > 2, message.u_applied = u_applied; end
            if nargin > 3, message.cost = cost; end
            if nargin < 5 || isempty(reference), reference = client.reference; end
            if ~isempty(reference), message.reference = reference; end
            reply = client.exchange(message);
            if strcmp(reply.type, 'error') && strcmp(reply.code, 'unknown_loop')  % a server that kept no state
                client.request(client.open_request);
                reply = client.exchange(message);
            end
            raise_refusal(reply);
            client.reference = reference;
            u = reply.u;
            client.status = reply.status;
            client.t = client.t + 1;
        end

        function restart(client)
            %RESTART The next step begins a new episode, from any state. What was learned stays.
            client.request(struct('type', 'restart', 'loop', client.loop));
        end

        function statistics = stats(client)
            statistics = client.request(struct('type', 'stats', 'loop', client.loop));
        end

        function law = linear_law(client)
            %LINEAR_LAW The policy in force and its base: A, B, C, D, offset and dt, on e = reference - x.
            reply = client.request(struct('type', 'linear_law', 'loop', client.loop));
            law = reply.law;
        end

        function found = margins(client)
            %MARGINS Those of that law on the model. It is empty while there is no model.
            reply = client.request(struct('type', 'margins', 'loop', client.loop));
            found = reply.margins;
        end

        function plant = model(client)
            %MODEL The plant in use, given or identified, as a config's plant. It is empty while there is none.
            reply = client.request(struct('type', 'model', 'loop', client.loop));
            plant = reply.plant;
        end

        function close_loop(client)
            %CLOSE_LOOP Free the loop's name. Clearing the client only disconnects, and the loop lives on.
            client.request(struct('type', 'close', 'loop', client.loop));
        end

        function reply = request(client, message)
            %REQUEST Send any message of the wire, as a struct, and return the reply.
            reply = client.exchange(message);
            raise_refusal(reply);
        end
    end

    methods (Access = private)
        function reply = exchange(client, message)
            frame = controller_wire.pack(message);
            began = tic;
            while true
                % The link is kept only after a whole exchange, so that Ctrl-C leaves no reply to be taken for the next.
                connection = client.link;
                client.link = [];
                try
                    if isempty(connection)
                        connection = controller_wire.Link(client.host, client.port, client.timeout);
                    end
                    reply = controller_wire.unpack(connection.ask(frame));
                    client.link = connection;
                    if ~(strcmp(reply.type, 'error') && strcmp(reply.code, 'busy')), return; end
                    cause = reply.message;
                catch failure
                    if ~isempty(connection), connection.close(); end
                    if strcmp(failure.identifier, 'controller:unusable'), rethrow(failure); end
                    cause = failure.message;
                end
                if toc(began) >= client.timeout
                    error('controller:timeout', 'no reply from %s:%d in %g s (%s); check that the server runs there', ...
                        client.host, client.port, client.timeout, strtrim(cause));
                end
                pause(0.05);
            end
        end
    end
end

function raise_refusal(reply)
if strcmp(reply.type, 'error')
    error(['controller:', reply.code], '%s', reply.message);
end
end
