classdef Link < handle
    %LINK One connection to a ZeroMQ ROUTER, as a DEALER: ZMTP 3.0 with no security, on a plain tcpclient.
    %   It reads only what has arrived, since a read that has to wait takes the socket's whole timeout.

    properties (Access = private)
        socket
        address
        counter = 'NumBytesAvailable'
        bytes = uint8([])   % read, and not yet taken
        is_greeted = false
        is_ready = false
        unsent              % a request that waits for the handshake
    end

    methods
        function link = Link(host, port, timeout)
            if exist('OCTAVE_VERSION', 'builtin')
                link.socket = tcpclient(host, port, 'Timeout', timeout);
            else
                link.socket = tcpclient(host, port, 'Timeout', timeout, 'ConnectTimeout', max(1, timeout / 4));
                if ~isprop(link.socket, link.counter), link.counter = 'BytesAvailable'; end  % in older releases
            end
            link.address = sprintf('%s:%d', host, port);
            % The mechanism is named only later, since a server with keys hangs up on hearing it.
            write(link.socket, uint8([255, zeros(1, 8), 127, 3]));
        end

        function send(link, request)
            if link.is_ready
                long_frame = 2;
                count = controller_wire.network_order(typecast(uint64(numel(request)), 'uint8'), 1);
                write(link.socket, [uint8(long_frame), count, request]);
            else
                link.unsent = request;
            end
        end

        function reply = poll(link)
            %POLL The next reply, or [] if it has not all come yet.
            reply = [];
            count = double(link.socket.(link.counter));
            if count > 0, link.bytes = [link.bytes, reshape(read(link.socket, count), 1, [])]; end
            if ~link.is_greeted
                if numel(link.bytes) < 64, return; end
                link.greet();
            end
            more_or_command = 5;
            while isempty(reply) && ~isempty(link.bytes)
                [body, flags] = link.next_frame();
                if isempty(flags)
                    return
                elseif ~link.is_ready  % that was the server's READY
                    link.is_ready = true;
                    link.send(link.unsent);
                    link.unsent = [];
                elseif ~bitand(flags, more_or_command)
                    reply = body;
                end
            end
        end

        function close(link)
            link.socket = [];
        end
    end

    methods (Access = private)
        function greet(link)
            if link.bytes(1) ~= 255 || link.bytes(10) ~= 127
                error('controller:unusable', '%s is not a ZeroMQ server; check the endpoint', link.address);
            elseif ~strcmp(char(link.bytes(13:16)), 'NULL')
                error('controller:unusable', 'the server asks for CURVE keys, which this client does not support');
            end
            ready = [5, double('READY'), 11, double('Socket-Type'), 0, 0, 0, 6, double('DEALER')];
            write(link.socket, uint8([0, double('NULL'), zeros(1, 48), 4, numel(ready), ready]));
            link.bytes = link.bytes(65:end);
            link.is_greeted = true;
        end

        function [body, flags] = next_frame(link)
            % Both are empty while the frame is not whole.
            body = [];
            flags = [];
            head = 2 + 7 * (bitand(link.bytes(1), 2) > 0);
            if numel(link.bytes) < head, return; end
            last = head + 256 .^ (head - 2:-1:0) * double(link.bytes(2:head)).';
            if numel(link.bytes) < last, return; end
            flags = double(link.bytes(1));
            body = link.bytes(head + 1:last);
            link.bytes = link.bytes(last + 1:end);
        end
    end
end
