function bytes = pack(value)
%PACK A value as msgpack.
%   A struct is a map, without its empty numeric fields, and a cell is a list. A matrix is a list of rows, even if it
%   has one row or one column; only the fields x and u_applied, which are sent at every step, are flat. A field
%   named state is binary data if it is uint8.
if isa(value, 'string')
    if isscalar(value), value = char(value); else, value = cellstr(value); end
end
if ischar(value)
    text = uint8(value);
    if any(text > 127), text = unicode2native(value, 'UTF-8'); end
    bytes = [header(numel(text), 160, 32, 218), text(:).'];
elseif isstruct(value) && isscalar(value)
    bytes = pack_map(value);
elseif isstruct(value)
    bytes = controller_wire.pack(num2cell(value));
elseif iscell(value)
    items = cellfun(@(item) controller_wire.pack(item), value(:).', 'UniformOutput', false);
    bytes = [list_header(numel(items)), items{:}];
elseif islogical(value) && isscalar(value)
    bytes = uint8(194 + value);
elseif ~isnumeric(value) || ~isreal(value) || ~ismatrix(value)
    error('controller:invalid', 'cannot send this %s; use real matrices, text, structs and cells', class(value));
elseif isscalar(value) && isinteger(value)
    bytes = [uint8(211), big_endian(int64(value))];
elseif isscalar(value)
    bytes = doubles(value);
else
    rows = arrayfun(@(i) flat(value(i, :)), 1:size(value, 1), 'UniformOutput', false);
    bytes = [list_header(numel(rows)), rows{:}];
end
end

function bytes = pack_map(value)
keys = fieldnames(value);
bytes = uint8([]);
count = 0;
for i = 1:numel(keys)
    item = value.(keys{i});
    if isnumeric(item) && isempty(item), continue; end
    if any(strcmp(keys{i}, {'x', 'u_applied'})) && isnumeric(item) && isreal(item) && isvector(item)
        packed = flat(item);
    elseif strcmp(keys{i}, 'state') && isa(item, 'uint8')
        packed = [header(numel(item), 0, 0, 197), item(:).'];
    else
        packed = controller_wire.pack(item);
    end
    bytes = [bytes, header(numel(keys{i}), 160, 32, 218), uint8(keys{i}), packed]; %#ok<AGROW>
    count = count + 1;
end
bytes = [header(count, 128, 16, 222), bytes];
end

function bytes = flat(vector)
bytes = [list_header(numel(vector)), doubles(vector)];
end

function bytes = doubles(vector)
bytes = reshape(big_endian(full(double(vector(:).'))), 8, []);
bytes = reshape([203 * ones(1, numel(vector), 'uint8'); bytes], 1, []);
end

function bytes = list_header(count)
bytes = header(count, 144, 16, 220);
end

function bytes = header(count, short_tag, short_limit, long_tag)
% The tag for a 32-bit count follows the one for 16 bits.
if count < short_limit
    bytes = uint8(short_tag + count);
elseif count < 65536
    bytes = [uint8(long_tag), big_endian(uint16(count))];
else
    bytes = [uint8(long_tag + 1), big_endian(uint32(count))];
end
end

function bytes = big_endian(numbers)
bytes = controller_wire.network_order(typecast(numbers, 'uint8'), numel(numbers));
end
