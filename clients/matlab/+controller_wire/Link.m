classdef Link < handle
    %LINK One connection to a ZeroMQ ROUTER, as a DEALER: ZMTP 3.0 with no security, on a plain tcpclient.

    properties (Access = private)
        socket
    end

    methods
        function link = Link(host, port, timeout)
            if exist('OCTAVE_VERSION', 'builtin')
                link.socket = tcpclient(host, port, 'Timeout', timeout);
            else
                link.socket = tcpclient(host, port, 'Timeout', timeout, 'ConnectTimeout', max(1, timeout));
            end
            % The mechanism is named only later, since a server with keys hangs up on hearing it.
            write(link.socket, uint8([255, zeros(1, 8), 127, 3]));
            greeting = link.take(64);
            if greeting(1) ~= 255 || greeting(10) ~= 127
                error('controller:unusable', '%s:%d is not a ZeroMQ server; check the endpoint', host, port);
            elseif ~strcmp(char(greeting(13:16)), 'NULL')
                error('controller:unusable', 'the server asks for CURVE keys, which this client does not support');
            end
            write(link.socket, uint8([0, double('NULL'), zeros(1, 48)]));
            ready = [5, double('READY'), 11, double('Socket-Type'), 0, 0, 0, 6, double('DEALER')];
            write(link.socket, uint8([4, numel(ready), ready]));
            link.next_frame();  % the server's READY
        end

        function reply = ask(link, request)
            long_frame = 2;
            count = controller_wire.network_order(typecast(uint64(numel(request)), 'uint8'), 1);
            write(link.socket, [uint8(long_frame), count, request]);
            more_or_command = 5;
            flags = more_or_command;
            while bitand(flags, more_or_command)
                [reply, flags] = link.next_frame();
            end
        end

        function close(link)
            link.socket = [];
        end
    end

    methods (Access = private)
        function [body, flags] = next_frame(link)
            head = link.take(2);
            flags = double(head(1));
            if bitand(flags, 2), head = [head, link.take(7)]; end
            body = link.take(polyval(double(head(2:end)), 256));
        end

        function bytes = take(link, count)
            bytes = reshape(read(link.socket, count), 1, []);
            if numel(bytes) < count
                error('controller:silent', 'the connection was lost or stayed silent');
            end
        end
    end
end
