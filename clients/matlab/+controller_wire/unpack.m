function value = unpack(bytes)
%UNPACK The value in a row of msgpack bytes.
%   A map is a struct, a list of numbers a column, a list of rows a matrix and any other list a cell. Numbers are
%   doubles, nil is [], and binary data is uint8.
[value, at] = next_value(bytes, 1);
if at ~= numel(bytes) + 1
    error('controller:malformed', 'the reply has bytes after its end');
end
end

function [value, at] = next_value(bytes, at)
if at > numel(bytes), take(bytes, at, 1); end
tag = double(bytes(at));
at = at + 1;
if tag < 128
    value = tag;
elseif tag < 144
    [value, at] = next_map(bytes, at, tag - 128);
elseif tag < 160
    [value, at] = next_list(bytes, at, tag - 144);
elseif tag < 192
    [value, at] = next_text(bytes, at, tag - 160);
elseif tag >= 224
    value = tag - 256;
elseif tag == 192
    value = [];
elseif tag == 194 || tag == 195
    value = tag == 195;
elseif tag >= 196 && tag <= 198
    [count, at] = next_count(bytes, at, 2^(tag - 196));
    [value, at] = take(bytes, at, count);
elseif tag >= 202 && tag <= 211
    types = {'single', 'double', 'uint8', 'uint16', 'uint32', 'uint64', 'int8', 'int16', 'int32', 'int64'};
    widths = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8];
    [number, at] = take(bytes, at, widths(tag - 201));
    value = double(typecast(controller_wire.network_order(number, 1), types{tag - 201}));
elseif tag >= 217 && tag <= 219
    [count, at] = next_count(bytes, at, 2^(tag - 217));
    [value, at] = next_text(bytes, at, count);
elseif tag == 220 || tag == 221
    [count, at] = next_count(bytes, at, 2^(tag - 219));
    [value, at] = next_list(bytes, at, count);
elseif tag == 222 || tag == 223
    [count, at] = next_count(bytes, at, 2^(tag - 221));
    [value, at] = next_map(bytes, at, count);
else
    error('controller:malformed', 'the reply has the msgpack tag %d, which the wire does not use', tag);
end
end

function [part, at] = take(bytes, at, count)
if at + count - 1 > numel(bytes)
    error('controller:malformed', 'the reply is cut short');
end
part = bytes(at:at + count - 1);
at = at + count;
end

function [count, at] = next_count(bytes, at, width)
[part, at] = take(bytes, at, width);
count = 256 .^ (width - 1:-1:0) * double(part(:));
end

function [text, at] = next_text(bytes, at, count)
[part, at] = take(bytes, at, count);
text = char(part);
if any(part > 127), text = native2unicode(part, 'UTF-8'); end
end

function [map, at] = next_map(bytes, at, count)
map = struct();
for i = 1:count
    [key, at] = next_value(bytes, at);
    if ~isvarname(key), key = matlab.lang.makeValidName(key); end
    [map.(key), at] = next_value(bytes, at);
end
end

function [list, at] = next_list(bytes, at, count)
take(bytes, at, count);  % an item has at least one byte
last = at + 9 * count - 1;
if count > 0 && last <= numel(bytes) && all(bytes(at:9:last) == 203)
    numbers = reshape(bytes(at:last), 9, count);
    list = typecast(controller_wire.network_order(numbers(2:end, :), count), 'double').';
    at = last + 1;
    return
end
list = cell(count, 1);
nested = false(count, 1);
for i = 1:count
    tag = take(bytes, at, 1);
    nested(i) = (tag >= 144 && tag < 160) || tag == 220 || tag == 221;
    [list{i}, at] = next_value(bytes, at);
end
is_column = @(item) isa(item, 'double') && iscolumn(item) && numel(item) == numel(list{1});
if count > 0 && all(nested == nested(1)) && all(cellfun(is_column, list))
    list = [list{:}].';
end
end
