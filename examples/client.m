function client(address, control)
% Print trials. Once the verdict is `aligned`, print the template and FREEZE the session.
%
% This is for Octave 7 or later, with its zeromq package (octave-zeromq in Debian).
% Usage: octave --eval "client" in this folder, or client(ADDRESS, CONTROL_ADDRESS)

  pkg load zeromq
  if nargin < 2
    address = 'tcp://127.0.0.1:5570';
    control = 'tcp://127.0.0.1:5571';
  end

  subscriber = zmq_socket(ZMQ_SUB);
  zmq_connect(subscriber, address);
  zmq_setsockopt(subscriber, ZMQ_SUBSCRIBE, 'trial');
  zmq_setsockopt(subscriber, ZMQ_SUBSCRIBE, 'template');
  zmq_setsockopt(subscriber, ZMQ_SUBSCRIBE, 'quality');
  templates = containers.Map();  % the latest of each condition
  while true
    frames = receive(subscriber);
    header = jsondecode(char(frames{2}));
    if strcmp(header.topic, 'trial') && strcmp(header.status, 'ok')
      for name = fieldnames(header.components)'
        latency = header.components.(name{1}).latency;
        fprintf('trial %d: %s at %.6f s\n', header.trial, name{1}, latency);
      end
    elseif strcmp(header.topic, 'template')
      templates(header.condition) = {header, frames(3:end)};
    elseif strcmp(header.topic, 'quality') && strcmp(header.verdict, 'aligned') ...
        && isKey(templates, header.condition)
      template = templates(header.condition);
      header = template{1};
      arrays = arrays_of(template{:});
      [height, peak] = max(arrays.realigned(1, 1, :));  % components by channels by times
      fprintf('template %d: highest %.6g at %.6f s\n', header.version, height, arrays.times(peak));
      break
    end
  end
  zmq_close(subscriber);

  requests = zmq_socket(ZMQ_REQ);
  zmq_connect(requests, control);
  zmq_send(requests, uint8('{"verb": "freeze"}'));
  if ~zmq_poll(requests, 15000)
    error('The service at %s does not answer.', control);
  end
  frames = receive(requests);
  zmq_close(requests);
  reply = jsondecode(char(frames{1}));
  if ~reply.ok
    error('%s', reply.error);
  end
  disp('frozen');
end

function frames = receive(socket)
% Return the frames of one message. zmq_recv cuts off a frame that is longer than it is told.
  frames = {};
  while isempty(frames) || zmq_getsockopt(socket, ZMQ_RCVMORE)
    frames{end + 1} = zmq_recv(socket, 2^24);
  end
end

function arrays = arrays_of(header, frames)
% Return a message's arrays by name. They are sent with the last index running fastest.
  for k = 1:numel(header.arrays)
    about = header.arrays(k);
    types = struct('f4', 'single', 'f8', 'double');
    values = typecast(uint8(frames{k}), types.(about.dtype(2:end)));
    shape = [about.shape(:)', ones(1, 2 - numel(about.shape))];
    arrays.(about.name) = permute(reshape(values, fliplr(shape)), numel(shape):-1:1);
  end
end
