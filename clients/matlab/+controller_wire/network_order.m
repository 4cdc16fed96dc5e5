function bytes = network_order(bytes, count)
%NETWORK_ORDER Turn the bytes of COUNT numbers from this machine's order to big-endian, or back.
if typecast(uint8([1, 0]), 'uint16') == 1
    bytes = reshape(bytes, [], count);
    bytes = bytes(end:-1:1, :);
end
bytes = reshape(bytes, 1, []);
end
